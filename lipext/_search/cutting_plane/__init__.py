"""The cutting-plane method, which needs only values and subgradients."""

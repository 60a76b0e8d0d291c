"""The paper's two layers, recursive and population localization, and the plans they follow."""

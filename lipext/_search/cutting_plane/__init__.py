"""The cutting-plane method. It only searches: `_certificates` checks what it finds."""

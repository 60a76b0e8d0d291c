"""The paper's subgradient methods. They only search: `_certificates` checks what they find."""

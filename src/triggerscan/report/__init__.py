"""The versioned result, and its terminal, JSON, HTML and SARIF forms. No PyTorch here."""

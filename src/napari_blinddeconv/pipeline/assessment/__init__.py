"""How far a result can be trusted: its figures, its residual, its errors, and the page that reports them."""

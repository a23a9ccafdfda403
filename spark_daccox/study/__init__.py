"""The paper's simulation study, and the methods it compares."""

"""Records, studies and single runs go in; versioned files come out, and are read back."""

"""Other explanations of a sample than the one that was fitted. Start with `weights`."""

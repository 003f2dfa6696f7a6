"""What an accelerator would be asked to do, counted on any device."""

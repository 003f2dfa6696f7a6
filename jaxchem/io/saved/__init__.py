"""What users keep on disk: models and checkpoints, of this release and every earlier one."""

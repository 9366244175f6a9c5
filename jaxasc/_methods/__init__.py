"""Find and check the answer. Nothing here knows of derivatives."""

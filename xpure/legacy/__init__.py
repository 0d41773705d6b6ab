"""The programs of the original X2pure, translated onto the pipeline."""

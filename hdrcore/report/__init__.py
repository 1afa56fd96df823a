"""Pictures. Each function takes the path to write first; matplotlib loads only when one is drawn."""

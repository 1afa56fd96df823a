"""Opening a scan: its file, its images, and what is known of the part."""

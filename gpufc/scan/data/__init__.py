"""What a scan is made of: its geometry, anatomy, confounds and series."""

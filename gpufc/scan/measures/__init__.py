"""What is measured on denoised series."""

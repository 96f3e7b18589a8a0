"""What a file is and what it holds, and a site file drafted from raw files."""

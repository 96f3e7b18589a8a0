"""What the lidar learns about itself from its own signals. `learning.py` is the place to start reading."""

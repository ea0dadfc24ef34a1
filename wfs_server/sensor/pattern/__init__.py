"""What stands still in the windows, such as dust or fringes."""

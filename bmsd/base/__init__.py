"""What every other package needs: errors, array types, text files and compilation. Not public."""

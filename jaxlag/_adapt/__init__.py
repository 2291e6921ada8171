"""The one search for a resolution, its verdict, and its warnings."""

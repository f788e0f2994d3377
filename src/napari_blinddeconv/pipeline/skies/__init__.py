"""What a sky needs beyond other images: undoing its processing, its stars, and the planes of its cube."""

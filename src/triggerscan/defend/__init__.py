"""What a user does with a recovered trigger."""

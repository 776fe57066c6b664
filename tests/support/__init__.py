"""Parts that several test modules share. No test lives here."""

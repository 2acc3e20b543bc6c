"""Files as frames, and the life tables in them as cells. The words that all rooms recognise are kept here."""

"""The quantities behind the measures, averaged over people, with their derivatives."""

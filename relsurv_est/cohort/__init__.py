"""From a formula and a DataFrame to checked arrays; standard populations."""

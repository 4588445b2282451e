"""What tests share: oracles, small problems, and ways to run the product."""

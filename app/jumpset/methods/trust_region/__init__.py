"""The methods that descend over the allowed values: SLIP, block-SLIP and BTR."""

"""The imputer whose baseline and prior centre were fitted before it sampled."""

"""The inside of `jaxasc.losses`: how much more one plan costs than another."""

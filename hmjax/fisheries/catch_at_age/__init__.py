"""The state-space assessment by age of Nielsen and Berg (2014), which is known as SAM."""

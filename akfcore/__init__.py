"""The science of NEMScope, usable alone in a notebook."""

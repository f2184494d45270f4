"""Third-party devices. Each packs its own bytes, so that it shares no mistake with its driver or its DBC."""

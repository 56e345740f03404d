"""The site: settings, entry points, the process supervisor, the portal and the demo."""

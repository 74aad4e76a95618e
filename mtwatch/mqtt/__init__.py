"""Private. MQTT clients, the publisher of files, and the embedded broker."""

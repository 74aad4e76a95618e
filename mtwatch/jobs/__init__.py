"""Private. The engine over the archive: ingest, process, late samples, reprocess and export."""

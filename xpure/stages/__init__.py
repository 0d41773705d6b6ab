"""From a Survey to Results, spread over ranks and cached. `sequence` gives the order."""

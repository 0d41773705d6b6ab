"""What goes into the stages and what comes out: frozen, with no behaviour but look-up."""

"""Run the chains, and decide when they may stop."""

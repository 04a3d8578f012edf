"""The likelihood of a panel with irregular visits, and its exact gradient."""

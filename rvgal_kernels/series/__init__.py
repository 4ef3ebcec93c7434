"""An Ornstein-Uhlenbeck process in each group's linear predictor, integrated out with the group's effects."""

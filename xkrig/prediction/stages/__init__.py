"""The seven stages that every prediction goes through: read, transform, plan, prepare, evaluate, finish, label."""

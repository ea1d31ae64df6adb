"""The way in: whatever a user brings becomes checked arrays here, once."""

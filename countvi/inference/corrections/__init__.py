"""What a Normal q with frozen sites misses, and how it is put back."""

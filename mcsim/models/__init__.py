"""What a process is: frozen, validated values with no algorithm in them."""

"""What a state's linearisation tells: its scales, its stability and the mesh that it needs."""

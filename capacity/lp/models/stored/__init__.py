"""The oracle for pairs that outlive their slot: an average-reward Markov decision process."""

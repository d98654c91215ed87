"""What each public function returns, and the wording of its report."""

"""Does a load fit, and how far can it grow?"""

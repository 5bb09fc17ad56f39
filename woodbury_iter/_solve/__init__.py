"""A problem, the plan of its methods, and the one solve that walks that plan."""

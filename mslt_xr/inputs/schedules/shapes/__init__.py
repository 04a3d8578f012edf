"""Tables as they are published, brought into the layouts that `layouts` reads.

Each step gives the table back unchanged unless it has the shape that the step knows.
"""

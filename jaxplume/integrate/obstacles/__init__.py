"""AERMOD's links that have barriers, a cutting or terrain. Their plumes do not separate by wind direction.

- `plumes` holds what all receptors of a link share in an hour.
- `integral` sums those plumes over the nodes of one of the two `rules`. The full rule takes a whole link.
- `pieces` cuts the links up for the short rule, which the method `fast` takes in a large job.
- `part` is the part of a scene.
"""

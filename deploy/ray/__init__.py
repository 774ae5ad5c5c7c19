"""Starting, joining and stopping Ray. `session.ray_session` is the one way in."""

"""An interior point method whose blocks meet in a Schur complement."""

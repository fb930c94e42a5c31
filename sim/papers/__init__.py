"""The models and experiments of the four papers behind the tracker."""

"""What happened between the sites, given what they measured."""

from maxjax.prediction.inputs import Given, given

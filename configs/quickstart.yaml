# A simulated 3% patch, in under a minute: hybrid B-mode errors against standard ones.
nside: 128
formalisms: [standard, pure, hybrid]
bins: {lmin: 20, width: 30}

mask:
  cap: {lon_deg: 0, lat_deg: 0, radius_deg: 20}
windows:
  standard: {kind: analytic, profile: C1, length_arcmin: 90}
  pure: {kind: optimal}

maps:
  sky:                          # add `file: your_map.fits` to analyse a real map
    beam: {fwhm_arcmin: 30}
    noise: {uK_arcmin: 2}
theory: {name: planck2018, r: 0.01}
simulations:
  count: 200
  seed: 1
  mock_data: true               # one more realisation stands in for the map that has no file

# Grain, Tristram & Stompor (2012): the ideal survey, a cap of radius 11.3 degrees.
# The paper gives no beam; 8 arcmin is our choice.
nside: 512
formalisms: [standard, pure, hybrid]
bins: {lmin: 20, width: 40}
lmax: 1019

mask:
  cap: {lon_deg: 0, lat_deg: 0, radius_deg: 11.3}
windows:
  standard: {kind: analytic, profile: C1, length_arcmin: 30}
  pure: {kind: optimal}

maps:
  sky:
    beam: {fwhm_arcmin: 8}
    noise: {uK_arcmin: 5.75}
theory: {name: wmap7, r: 0.05}
simulations: {count: 500, seed: 1}

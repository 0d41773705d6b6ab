# Grain, Tristram & Stompor (2012): a square with holes, 0.99% of the sky.
# The paper gives no beam or layout of holes. These are chosen to match its sky fractions.
nside: 512
formalisms: [standard, pure, hybrid]
bins: {lmin: 20, width: 40}
lmax: 1019

mask:
  square: {lon_deg: 0, lat_deg: 0, side_deg: 20.5}
  holes: {count: 20, radius_arcmin: 20, seed: 1}
windows:
  standard: {kind: analytic, profile: C1, length_arcmin: 30}
  pure: {kind: optimal}

maps:
  sky:
    beam: {fwhm_arcmin: 8}
    noise: {uK_arcmin: 5.75}
theory: {name: wmap7, r: 0.05}
simulations: {count: 500, seed: 1}

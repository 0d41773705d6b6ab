# Grain, Tristram & Stompor (2012): a balloon-like scan, 0.89% of the sky.
# The paper gives no beam or hit map. The built-in scan is shaped to match its sky fractions.
nside: 512
formalisms: [standard, pure, hybrid]
bins: {lmin: 20, width: 40}
lmax: 1019

mask:
  balloon: {lon_deg: 0, lat_deg: 0}
windows:
  standard: {kind: analytic, profile: C1, length_arcmin: 30}
  pure: {kind: optimal}

maps:
  sky:
    beam: {fwhm_arcmin: 8}
    noise:
      uK_arcmin: 5.75
      hits: {balloon: {lon_deg: 0, lat_deg: 0}}
theory: {name: wmap7, r: 0.05}
simulations: {count: 500, seed: 1}

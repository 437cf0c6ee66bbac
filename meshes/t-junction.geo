// A T of two channels, with its three openings named apart from its sides.
w = 0.2; // half the width of a channel
Point(1) = {-w, 0, 0};        Point(2) = {w, 0, 0};
Point(3) = {w, 1, 0};         Point(4) = {1, 1, 0};
Point(5) = {1, 1 + 2 * w, 0}; Point(6) = {-1, 1 + 2 * w, 0};
Point(7) = {-1, 1, 0};        Point(8) = {-w, 1, 0};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};

Physical Surface("mixture") = {1};
Physical Curve("openings") = {1, 4, 6};
Physical Curve("roof") = {5};
Physical Curve("sides") = {2, 3, 7, 8};
Mesh.MeshSizeMax = 0.015;
